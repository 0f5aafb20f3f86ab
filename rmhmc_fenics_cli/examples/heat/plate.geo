// A plate with a heated strip and a hole, in metres. To mesh it: gmsh -2 -format msh22 plate.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.01, 0.06};
Rectangle(2) = {0.01, 0, 0, 0.11, 0.06};
Disk(3) = {0.1, 0.03, 0, 0.008};
BooleanDifference(4) = {Surface{2}; Delete;}{Surface{3}; Delete;};
BooleanFragments{Surface{1, 4}; Delete;}{}
Physical Curve("cooled", 1) = {Abs(CombinedBoundary{Surface{1, 4};})};
Physical Surface("heater", 3) = {1};
Physical Surface("plate", 4) = {4};
Mesh.MeshSizeMax = 0.005;
