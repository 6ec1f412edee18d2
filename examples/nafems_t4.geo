// The plate of NAFEMS T4, in metres. nafems_t4.msh comes from: gmsh -2 nafems_t4.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.6, 1};

// A rectangle's sides run from the bottom, counterclockwise.
Physical Surface("steel") = {1};
Physical Curve("heated") = {1};
Physical Curve("cooled") = {2, 3};

Mesh.MeshSizeMin = 0.2;
Mesh.MeshSizeMax = 0.2;
