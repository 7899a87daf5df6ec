"""Users' measurements: tables, grids and fields on other meshes, as functions of arrays of points."""
