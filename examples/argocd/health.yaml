# Argo CD's health checks, as a patch:
#   kubectl --namespace argocd patch configmap argocd-cm --patch-file health.yaml
# With Argo CD's own chart, put these entries under configs.cm.
data:
  resource.customizations.health.lakelift.dev_Migration: &check |
    local status = obj.status or {}
    if status.observedGeneration ~= obj.metadata.generation then
      return { status = "Progressing", message = "waiting for the operator" }
    end
    local holds, message = {}, ""
    for _, condition in ipairs(status.conditions or {}) do
      holds[condition.type] = condition.status == "True"
      if condition.type == "Ready" then
        message = condition.message
      end
    end
    if holds.Stalled then
      return { status = "Degraded", message = message }
    elseif holds.Suspended then
      return { status = "Suspended", message = message }
    elseif holds.Ready then
      return { status = "Healthy", message = message }
    end
    return { status = "Progressing", message = message }
  resource.customizations.health.lakelift.dev_Job: *check
