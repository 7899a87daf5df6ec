algebraic3d
solid fin = orthobrick (0, 0, 0; 10, 1, 1);
tlo fin;
