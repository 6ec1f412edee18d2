// A channel, 30 long and 4 wide, that a cylinder blocks by half.
SetFactory("OpenCASCADE");
Rectangle(1) = {-15, -2, 0, 30, 4};
Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };

Physical Surface("fluid") = {3};
Physical Curve("inlet") = Curve In BoundingBox{-16, -3, -1, -14, 3, 1};
Physical Curve("outlet") = Curve In BoundingBox{14, -3, -1, 16, 3, 1};
Physical Curve("cylinder") = Curve In BoundingBox{-1.5, -1.5, -1, 1.5, 1.5, 1};
