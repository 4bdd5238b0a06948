"""One file for each export that is recognised without settings. Register a new one here.

Each gives the layout of a sheet that it knows by its headings, and None for any other.
"""

from flexops.sources.exports import datahub, e_redes, fingrid, fluvius, home_assistant, nord_pool, smard

EXPORTS = (
    smard.layout,
    nord_pool.layout,
    fingrid.layout,
    datahub.layout,
    e_redes.layout,
    fluvius.layout,
    home_assistant.layout,
)
