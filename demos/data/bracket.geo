// A bracket with a round end and a hole. To mesh it: gmsh -2 bracket.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, -0.5, 0, 2.5, 1};
Disk(2) = {2.5, 0, 0, 0.5};
Disk(3) = {2.4, 0, 0, 0.22};
BooleanUnion(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
BooleanDifference(5) = {Surface{4}; Delete;}{Surface{3}; Delete;};
root() = Curve In BoundingBox{-0.01, -1, -1, 0.01, 1, 1};
cooled() = Abs(Boundary{Surface{5};});
cooled() -= root();
Physical Curve("root", 1) = {root()};
Physical Curve("cooled", 2) = {cooled()};
Physical Surface("metal", 3) = {5};
Mesh.MeshSizeMax = 0.09;
