apiVersion: v2
name: lakelift
description: Moves relational databases into a data lake, from one manifest
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.31.0-0"
annotations:
  artifacthub.io/license: Apache-2.0
  artifacthub.io/operator: "true"
