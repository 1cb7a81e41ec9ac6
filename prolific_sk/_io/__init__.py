"""From files to a trial.

1. ``sources`` finds and opens the files, and ``read_files`` gives each to its reader.
2. ``delimited``, ``excel``, ``typed_files`` and ``r_files`` give a ``Sheet`` of typed cells.
   ``actigraphs`` and ``wearables`` know the vendors' exports.
3. ``layouts`` reads a sheet as wide, long or timed.
4. ``stacking`` joins tables of curves, and ``days`` cuts timed records into days.
5. ``trial_design`` adds the design, and ``readers`` has the public functions.
"""
