// An irregular device: a bent slab with a round hole and two contacts. The rest is wall.
Point(1) = {0, 0, 0};
Point(2) = {1.1, -0.15, 0};
Point(3) = {2, 0.25, 0};
Point(4) = {2, 0.8, 0};
Point(5) = {1.35, 1.15, 0};
Point(6) = {0.55, 0.95, 0};
Point(7) = {0, 1.1, 0};
Point(8) = {0, 0.55, 0};
For i In {1:7}
  Line(i) = {i, i + 1};
EndFor
Line(8) = {8, 1};

Point(9) = {0.85, 0.42, 0};
Point(10) = {1.07, 0.42, 0};
Point(11) = {0.85, 0.64, 0};
Point(12) = {0.63, 0.42, 0};
Point(13) = {0.85, 0.2, 0};
Circle(9) = {10, 9, 11};
Circle(10) = {11, 9, 12};
Circle(11) = {12, 9, 13};
Circle(12) = {13, 9, 10};

Curve Loop(1) = {1:8};
Curve Loop(2) = {9:12};
Plane Surface(1) = {1, 2};

Physical Curve("source") = {8};
Physical Curve("drain") = {3};
Physical Curve("hole") = {9:12};
Physical Surface("device") = {1};
