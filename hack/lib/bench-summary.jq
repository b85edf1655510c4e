# One row of hack/bench, from its records in the order in which they were made:
#
#   {target, value, unit, p99, cpu, fetched}   a turn, with p99 in ms, CPU in µs a request, and bytes from the origin
#   {figure, value, unit, least, most}         a value that must be within its bounds every time
#   {output, is_missed}                        a program's own report
#   {note}
#
# A ratio is taken within each round, so that a slow spell of the machine falls on both of its sides.
include "bench-numbers";

def groups(key): . as $all | reduce (.[] | key | values) as $key ([]; if index([$key]) then . else . + [$key] end)
  | map(. as $key | $all | map(select(key == $key)));
def speed: if .unit == "s" or .unit == "ms" then 1 / .value else .value end;

. as $records
| def speeds($target): $records | map(select(.target == $target) | speed);
($comparisons | split(" ") | map(select(. != ""))) as $words
| {
  $name,
  targets: groups(.target) | map({
    target: .[0].target, unit: .[0].unit, value: map(.value) | median,
    p99: map(.p99 | values) | median, cpu: map(.cpu | values) | median, fetched: map(.fetched | values) | median
  }),
  ratios: $words[1:] | map(
    capture("^((?<subject>[^:]+):)?(?<against>[^=]+)(=(?<goal>.+))?$")
    | {subject: (.subject // $words[0]), against: .against | split("/"), goal: (.goal | if . then tonumber else null end)}
    | . + ([speeds(.subject, .against[])] | transpose | map(.[0] / (.[1:] | max)) | spread)
    | .is_missed = (.goal != null and .median < .goal)
  ),
  figures: groups(.figure) | map(
    (.[0] | del(.value)) + (map(.value) | spread) | .is_missed = (.min < (.least // .min) or .max > (.most // .max))
  ),
  outputs: map(select(.output)),
  notes: map(.note | values)
}
