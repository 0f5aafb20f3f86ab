// The unit square without two buildings: gmsh -2 -format msh22 buildings.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Rectangle(2) = {0.25, 0.15, 0, 0.25, 0.25};
Rectangle(3) = {0.6, 0.6, 0, 0.15, 0.25};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2, 3}; Delete;};
Physical Surface("air") = {4};
Mesh.MeshSizeMin = 0.024;
Mesh.MeshSizeMax = 0.024;
