// An angle bracket with a bore through its foot.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2, 1.2, 0.6};
Box(2) = {0, 0, 0, 0.6, 1.2, 1.6};
Cylinder(3) = {1.4, 0.6, -1, 0, 0, 3, 0.25};
BooleanUnion(4) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
BooleanDifference(5) = { Volume{4}; Delete; }{ Volume{3}; Delete; };
Physical Volume("domain", 1) = {5};
Mesh.MeshSizeMax = 0.11;
