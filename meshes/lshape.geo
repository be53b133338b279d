// (-1, 1)^2 without its lower right quarter, finer at the re-entrant corner.
h = 0.08;
Point(1) = {0, 0, 0, h / 2};
Point(2) = {1, 0, 0, h};
Point(3) = {1, 1, 0, h};
Point(4) = {-1, 1, 0, h};
Point(5) = {-1, -1, 0, h};
Point(6) = {0, -1, 0, h};
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Physical Curve("notch", 1) = {1, 6};
Physical Curve("outer", 2) = {2:5};
Physical Surface("domain", 3) = {1};
