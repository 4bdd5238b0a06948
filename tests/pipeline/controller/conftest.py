from tests.plant.conftest import bench  # noqa: F401
