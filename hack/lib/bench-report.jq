# One row of hack/bench, from its turns in the order in which they ran. The first target is Larder. A ratio is taken
# within each round, so that a slow spell of the machine falls on both of its sides.

def median: sort | (.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2;
def short: if . >= 100 then round elif . >= 10 then (. * 10 | round) / 10 else (. * 100 | round) / 100 end | tostring;
def pad($width): . + " " * ([$width - length, 1] | max);
def rate: if $bs == "4k" then "\(map(.iops) | median / 1000 | short)k/s" else "\(map(.bytes) | median / 1073741824 | short) GiB/s" end;

. as $turns
| (reduce .[].target as $target ([]; if index([$target]) then . else . + [$target] end)) as $targets
| ($targets | map(. as $target | $turns | map(select(.target == $target)))) as $runs
| "", $name, (
  range($targets | length) as $i
  | ($targets[$i] | split("=")) as [$target, $goal]
  | ([$runs[0], $runs[$i]] | transpose | map(.[0].iops / .[1].iops)) as $ratios
  | "  " + ($target | pad(21)) + ($runs[$i] | rate | pad(11)) + ("p99 \($runs[$i] | map(.p99) | median / 1e6 | short) ms" | pad(13))
  + if $i == 0 then "" else "x\($ratios | median | short) (\($ratios | min | short) to \($ratios | max | short))" end
  + if $goal == null then "" elif ($ratios | median) >= ($goal | tonumber) then ", goal \($goal)" else ", goal \($goal) MISSED" end
  | sub(" +$"; "")
)
