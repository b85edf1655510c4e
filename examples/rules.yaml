# One pool that treats eight kinds of data in eight ways. The first rule that matches wins. docs/policy.md has the rest.
apiVersion: larder.dev/v1alpha1
kind: CachePolicy
metadata:
  name: mixed
spec:
  l1: {size: 64Mi}
  l2: {size: 1Gi}
  rules:
    # Media is read once, so it is never cached, in whichever volume it lies.
    - match: {extensions: [mp4, mkv]}
      l1: {mode: Exclude}
      l2: {mode: Exclude}
    # Databases have buffers of their own, so they get flash alone. This one's commits don't wait for the origin.
    - match: {claimNames: ["pg-*"]}
      l1: {mode: Exclude}
      l2: {mode: WriteBack}
    # This one's do, so it can lose its node and no commit.
    - match: {claimNames: ["mysql-*"]}
      l1: {mode: Exclude}
      l2: {mode: WriteThrough}
    # It writes far more than it ever reads back.
    - match: {claimLabels: {app: ingest}}
      l1: {mode: WriteAround}
      l2: {mode: WriteAround}
    # Builds can be run again.
    - match: {claimLabels: {app: build}}
      l1: {mode: WriteBack}
      l2: {mode: WriteBack}
    # A few pages get most of the requests.
    - match: {claimNames: ["web-*"]}
      l1: {eviction: LFU}
      l2: {eviction: LFU}
    # Many small packages are worth more than one large one.
    - match: {claimNames: ["packages-*"]}
      l1: {eviction: Size}
      l2: {eviction: Size}
    # The search index is fetched at once, and stays for good.
    - match: {claimLabels: {app: search}, paths: ["/index/**"]}
      pin: true
