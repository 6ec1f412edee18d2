// The gap between a wire and its round shield, in metres.
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 0.5e-3};
Circle(2) = {0, 0, 0, 1.75e-3};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {2, 1};

Physical Surface("vacuum") = {1};
Physical Curve("core") = {1};
Physical Curve("shield") = {2};
