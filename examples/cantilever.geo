// A beam of 200 mm × 20 mm × 30 mm.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 200, 20, 30};

Physical Volume("steel") = {1};
Physical Surface("wall") = {1};
Physical Surface("tip") = {2};
