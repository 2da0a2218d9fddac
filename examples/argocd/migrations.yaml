# Applies a folder of Migrations. Pruning one stops its pods and leaves its data.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: migrations
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example.com/platform/lakelift.git
    targetRevision: main
    path: examples/argocd/migrations
  destination:
    server: https://kubernetes.default.svc
    namespace: data
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    # The operator's Application may not have made the definitions yet.
    syncOptions: [CreateNamespace=true, SkipDryRunOnMissingResource=true]
    retry:
      limit: 10
      backoff: {duration: 10s, factor: 2, maxDuration: 3m}
