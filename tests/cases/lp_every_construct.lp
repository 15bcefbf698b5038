\ Every construct that the reader of LP format knows, for the fuzzer to damage.
Maximize
 gain: 4 make[0] + 3make[a-b, 2] - 1e-1 * gen
   + 2
Subject To
 labour[0]: make[0] + make[a-b, 2] - gen + gen =< 10
 2 <= 2 make[0] + make[a-b, 2] + 1 <= 17
 -inf <= gen
 at-least: 0 >= -1
Lazy Constraints
 3: gen - z >= 0
User Cuts
 cut: make[0] <= 1
Bounds
 -infinity <= make[0] <= +inf
 gen free
 z = 1
Generals
 gen
Binaries
 z
Semi-Continuous
SOS
End
