# A pool on every node: a little RAM over a little of the node's own disk. docs/policy.md has every field.
apiVersion: larder.dev/v1alpha1
kind: CachePolicy
metadata:
  name: fast
spec:
  l1:
    size: 256Mi
  l2:
    path: /var/lib/larder/cache # put this on the node's fastest disk
    size: 2Gi
