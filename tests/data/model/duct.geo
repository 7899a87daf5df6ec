algebraic3d
solid duct = orthobrick (0, 0, 0; 1, 0.1, 0.1);
tlo duct;
