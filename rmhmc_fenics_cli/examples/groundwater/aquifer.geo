// An aquifer beside a river, on a map's grid. To mesh it: gmsh -2 -format msh22 aquifer.geo
east = 512000; north = 5403000;
Point(1) = {east, north, 0, 260};
Point(2) = {east + 2000, north + 100, 0, 260};
Point(3) = {east + 1900, north + 1300, 0, 260};
Point(4) = {east + 150, north + 1200, 0, 260};
Point(5) = {east + 1100, north + 650, 0, 60};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Point{5} In Surface{1};
Physical Point("well", 1) = {5};
Physical Curve("river", 2) = {4};
Physical Surface("gravel", 3) = {1};
