// Case 2 of ISO 10211, annex A, in metres. thermal_bridge.msh comes from: gmsh -2 thermal_bridge.geo
SetFactory("OpenCASCADE");
mm = 1e-3;

Rectangle(1) = {0, 41.5*mm, 0, 500*mm, 6*mm};  // the concrete slab
Rectangle(2) = {0, 36.5*mm, 0, 15*mm, 5*mm};   // the wooden batten
Rectangle(3) = {0, 0, 0, 500*mm, 1.5*mm};      // the profile's sheet, web and flange
Rectangle(4) = {0, 1.5*mm, 0, 1.5*mm, 33.5*mm};
Rectangle(5) = {0, 35*mm, 0, 15*mm, 1.5*mm};
Rectangle(6) = {0, 0, 0, 500*mm, 41.5*mm};     // insulation fills the rest
BooleanFragments{ Surface{:}; Delete; }{}

insulation() = Surface{:};
insulation() -= {1:5};
Physical Surface("concrete") = {1};
Physical Surface("wood") = {2};
Physical Surface("aluminium") = {3:5};
Physical Surface("insulation") = {insulation()};
Physical Curve("outdoors") = Curve In BoundingBox{-1, 47*mm, -1, 1, 1, 1};
Physical Curve("indoors") = Curve In BoundingBox{-1, -1, -1, 1, 0.5*mm, 1};

Mesh.MeshSizeMin = 15*mm;
Mesh.MeshSizeMax = 15*mm;
