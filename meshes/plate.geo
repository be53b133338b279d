// A 4 x 2 plate with three holes.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 4, 2};
Disk(2) = {1, 1, 0, 0.45};
Disk(3) = {2.5, 0.6, 0, 0.25};
Disk(4) = {3.2, 1.35, 0, 0.3};
BooleanDifference(5) = { Surface{1}; Delete; }{ Surface{2:4}; Delete; };
holes() = Curve In BoundingBox{0.1, 0.1, -1, 3.9, 1.9, 1};
edge() = Curve{:};
edge() -= holes();
Physical Curve("holes", 1) = {holes()};
Physical Curve("edge", 2) = {edge()};
Physical Surface("domain", 3) = {5};
Mesh.MeshSizeMax = 0.1;
