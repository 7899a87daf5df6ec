"""Tables, grids and fields on other meshes, as functions of arrays of points."""
