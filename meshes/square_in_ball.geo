// The square (-1, 1)^2 inside the disc of radius 1.5, as in section 5.2 of arXiv:2505.01602.
SetFactory("OpenCASCADE");
Rectangle(1) = {-1, -1, 0, 2, 2};
Disk(2) = {0, 0, 0, 1.5};
BooleanFragments{ Surface{1, 2}; Delete; }{}
Physical Surface("square", 1) = {1};
Physical Surface("outside", 2) = {2};
Mesh.MeshSizeMax = 0.1;
