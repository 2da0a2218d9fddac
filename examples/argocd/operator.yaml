# Installs the chart from your copy of this repository.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: lakelift
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example.com/platform/lakelift.git
    targetRevision: main
    path: charts/lakelift
    helm:
      valuesObject:
        image: {repository: registry.example.com/lakelift, tag: 0.1.0}
  destination:
    server: https://kubernetes.default.svc
    namespace: lakelift
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [CreateNamespace=true]
