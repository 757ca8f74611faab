apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - disruption-budget.yaml
  - service.yaml
  - settings.yaml
  - statefulset.yaml

images:
  - name: farflung
    newName: registry.example/farflung
    newTag: 0.3.0
