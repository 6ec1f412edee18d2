// A quarter of the membrane between two ellipses, in metres.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 3.25, 2.75};
Disk(2) = {0, 0, 0, 2, 1};
Rectangle(3) = {0, 0, 0, 4, 4};
BooleanDifference(4) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
BooleanIntersection(5) = { Surface{4}; Delete; }{ Surface{3}; Delete; };

gap = 0.01;
left() = Curve In BoundingBox{-gap, -gap, -1, gap, 4, 1};
bottom() = Curve In BoundingBox{-gap, -gap, -1, 4, gap, 1};
hole() = Curve In BoundingBox{-gap, -gap, -1, 2.5, 1.5, 1};
rim() = Curve{:};
rim() -= {left(), bottom(), hole()};
Physical Surface("steel") = {5};
Physical Curve("left") = {left()};
Physical Curve("bottom") = {bottom()};
Physical Curve("rim") = {rim()};
