# Draws the ratios of hack/bench's rows as SVG, on a logarithmic scale: those with a goal, or those without.
include "bench-numbers";

def text($x; $y; $style): "<text x=\"\($x)\" y=\"\($y)\" \($style)>\(@html)</text>";
def line($x1; $y1; $x2; $y2; $style): "<line x1=\"\($x1)\" y1=\"\($y1)\" x2=\"\($x2)\" y2=\"\($y2)\" \($style)/>";

[.[] | .name as $name | .ratios[] | select((.goal != null) == $with_goal) | . + {$name}]
| select(length > 0)
| {width: 920, left: 370, right: 750, top: 76, step: 34} as {$width, $left, $right, $top, $step}
| ($top + length * $step) as $bottom
| ([.[] | .min, .max, (.goal | values), 1] | [(min | log2 | floor), (max | log2 | floor + 1)]) as [$low, $high]
| def x: $left + (log2 - $low) / ($high - $low) * ($right - $left) | . * 10 | round / 10;
"fill=\"#59636e\"" as $grey
| "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"\($width)\" height=\"\($bottom + 32)\" viewBox=\"0 0 \($width) \($bottom + 32)\""
  + " font-family=\"sans-serif\" font-size=\"12\" fill=\"#1f2328\" role=\"img\">",
  "<title>\($title | @html)</title>",
  "<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>",
  ($title | text(16; 28; "font-size=\"16\" font-weight=\"bold\"")),
  ($method + ". Right of 1, Larder is faster." + (if $with_goal then " A black bar is the goal." else "" end) | text(16; 48; $grey)),
  (range($low; $high + 1) | pow(2; .)
    | line(x; $top - 6; x; $bottom; "stroke=\"\(if . == 1 then "#59636e" else "#e1e4e8" end)\""),
      (x as $x | if . < 1 then "1/\(1 / .)" else tostring end | text($x; $bottom + 16; "text-anchor=\"middle\" \($grey)"))),
  (to_entries[] | ($top + .key * $step + $step / 2) as $y | .value
    | (if .is_missed then "#cf222e" else "#0969da" end) as $colour
    | (.name | text(16; $y - 3; "")),
      ("\(.subject) against \(against_text)" | text(16; $y + 10; "font-size=\"10\" \($grey)")),
      (.goal | values | line(x; $y - 9; x; $y + 9; "stroke=\"#1f2328\" stroke-width=\"2\"")),
      line(.min | x; $y; .max | x; $y; "stroke=\"\($colour)\" stroke-width=\"3\" stroke-opacity=\"0.5\""),
      "<circle cx=\"\(.median | x)\" cy=\"\($y)\" r=\"4.5\" fill=\"\($colour)\"/>",
      (range_text | text($right + 16; $y - (if $with_goal then 3 else -4 end); "fill=\"\($colour)\"")),
      (select(.goal) | "goal \(.goal)\(if .is_missed then ", missed" else "" end)" | text($right + 16; $y + 10; "font-size=\"10\" \($grey)"))),
  "</svg>"
