// A round grain in a matrix, between two contacts. The top and the bottom are joined.
Point(1) = {0, 0, 0};
Point(2) = {1.5, 0, 0};
Point(3) = {1.5, 1, 0};
Point(4) = {0, 1, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {4, 3};
Line(4) = {4, 1};
Periodic Curve{3} = {1} Translate{0, 1, 0};

Point(5) = {0.7, 0.35, 0};
Point(6) = {0.95, 0.35, 0};
Point(7) = {0.7, 0.6, 0};
Point(8) = {0.45, 0.35, 0};
Point(9) = {0.7, 0.1, 0};
Circle(5) = {6, 5, 7};
Circle(6) = {7, 5, 8};
Circle(7) = {8, 5, 9};
Circle(8) = {9, 5, 6};

Curve Loop(1) = {1, 2, -3, 4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};

Physical Curve("source") = {4};
Physical Curve("drain") = {2};
Physical Surface("matrix") = {1};
Physical Surface("grain") = {2};
