// The gap between two square conductors, in metres. square_coax.msh comes from: gmsh -2 square_coax.geo
SetFactory("OpenCASCADE");
a = 1e-3;
Rectangle(1) = {-2*a, -2*a, 0, 4*a, 4*a};
Rectangle(2) = {-a, -a, 0, 2*a, 2*a};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };

core() = Curve In BoundingBox{-1.5*a, -1.5*a, -1, 1.5*a, 1.5*a, 1};
shield() = Curve{:};
shield() -= core();
Physical Surface("vacuum") = {3};
Physical Curve("core") = {core()};
Physical Curve("shield") = {shield()};

Mesh.MeshSizeMin = 0.8*a;
Mesh.MeshSizeMax = 0.8*a;
