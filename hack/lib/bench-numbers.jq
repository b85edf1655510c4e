# What the summary, the report and the chart of hack/bench share.

def median: sort | if length == 0 then null else (.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2 end;
def spread: {median: median, min: min, max: max};
def short: if . >= 100 then round elif . >= 10 then (. * 10 | round) / 10 else (. * 100 | round) / 100 end | tostring;
def range_text: "\(.median | short) (\(.min | short) to \(.max | short))";
def against_text: if (.against | length) > 1 then "the better of " else "" end + (.against | join(" and "));
