"""One reader for each format of mesh file. Each gives `elements.Elements`."""
