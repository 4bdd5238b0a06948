"""Mixed-integer linear programs as matrices: cuts, decomposition, and the HiGHS and CBC back ends."""

from pyomo.common.dependencies import DeferredImportCallbackFinder

# Pyomo would follow any import of scipy with scipy.stats, which takes half a second and is never used.
getattr(DeferredImportCallbackFinder, "_callbacks", {}).pop("scipy", None)
