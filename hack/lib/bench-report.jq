# Prints a row that bench-summary.jq has made.
include "bench-numbers";

def pad($width): . + " " * ([$width - length, 1] | max);
def amount($unit): if $unit != "/s" then "\(short) \($unit)" elif . >= 10000 then "\(. / 1000 | short)k/s" else "\(short)/s" end;
def time: if . >= 1e6 then "\(. / 1e6 | short) s" elif . >= 1000 then "\(. / 1000 | short) ms" else "\(short) µs" end;
def verdict: if .is_missed then " MISSED" else "" end;

"", .name, (
  (.targets[] | .unit as $unit
    | (.target | pad(20)) + (.value | amount($unit) | pad(12)) + ("p99 \(.p99 * 1000 | time)" | pad(13))
    + (if .cpu then "CPU \(.cpu | time)" | pad(13) else "" end)
    + (if .fetched then "fetched \(.fetched / 1048576 | short) MiB" else "" end)),
  (.targets[0].target as $first | .ratios[]
    | ("x\(range_text)" | pad(23)) + (if .subject == $first then "" else "\(.subject) " end) + "against \(against_text)"
    + (if .goal then ", goal \(.goal)" else "" end) + verdict),
  (.figures[] | .unit as $unit
    | (.figure | pad(30)) + (.median | amount($unit))
    + (if .min < .max then " (\(.min | short) to \(.max | short))" else "" end)
    + ", goal " + (if .least then "\(.least | short) to " else "at most " end) + (.most | short) + verdict),
  (.outputs[] | (.output | rtrimstr("\n") | split("\n")[]), (verdict | ltrimstr(" ") | select(. != ""))),
  .notes[]
  | "  " + . | sub(" +$"; "")
)
