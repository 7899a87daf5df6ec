# A netgen geometry: a steel base, 20 x 12 x 3 cm, under an aluminium plate of 1 cm.
algebraic3d

solid cold = plane (0, 0, 0; -1, 0, 0) -bc=1 -bcname=clamp;
solid lid = plane (0, 0, 0.04; 0, 0, 1) -bc=2 -bcname=top;
solid joint = plane (0, 0, 0.03; 0, 0, 1) -bc=3 -bcname=joint;
solid block = cold and lid and orthobrick (-1, 0, 0; 0.2, 0.12, 1) -bc=4;

solid base = block and joint -maxh=0.025;
solid plate = block and not joint -maxh=0.025;

tlo base -material=steel;
tlo plate -material=aluminium;
boundingbox (-0.1, -0.1, -0.1; 0.3, 0.3, 0.3);
