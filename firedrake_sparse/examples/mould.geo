algebraic3d
# A steel mould half of 120 x 80 x 40 mm, with a round cavity in its top. Lengths are in millimetres.
solid block = orthobrick (0, 0, 0; 120, 80, 40);
solid hollow = sphere (45, 40, 48; 30);
solid mould = block and not hollow;
tlo mould;
