apiVersion: v2
name: atn-gate
description: Adds a sidecar that holds an AI agent to a policy to each pod labelled atn-gate/inject=enabled
type: application
version: 0.1.0
appVersion: 0.1.0
# Native sidecars are on by default from here.
kubeVersion: ">=1.29.0-0"
keywords: [ai-agents, proxy, security, sidecar]
annotations:
  licenses: Apache-2.0
