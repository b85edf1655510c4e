# Counts the tests of Ginkgo's report that were in focus, and gives the reasons for those that were skipped.

def reason: .text as $text
  | first($left_out | to_entries[] | select(.key as $pattern | $text | test($pattern)) | .value) // .Failure.Message // "No reason given"
  | gsub("\"?csi.larder.dev\"?"; "Larder") | sub("\\s*(--|-) ?[sS]kipping.*"; "") | .[:150];

[.[0].SpecReports[] | select(.LeafNodeType == "It") | .text = (.ContainerHierarchyTexts + [.LeafNodeText] | join(" "))
  | select(.text | test("External.Storage.*(\($focus))"))]
| map(select(.State == "passed")) as $passed | map(select(.State == "skipped")) as $skipped | (. - $passed - $skipped) as $failed
| ($skipped | map(reason) | group_by(.) | sort_by(-length)[] | "  skipped \(length): \(.[0])"),
  ($failed[] | "  FAILED: \(.text)"),
  "\($passed | length) passed, \($failed | length) failed, \($skipped | length) skipped",
  if $passed == [] then error("no test passed") else empty end
