to: aiplatform.googleapis.com
via: allow
---
Gemini is metered:
  path: /v1/projects/p/locations/global/publishers/google/models/gemini-2.5-pro:generateContent
  body: {contents: [{parts: [{text: hi}]}]}
  reply: {usageMetadata: {promptTokenCount: 10, candidatesTokenCount: 100, totalTokenCount: 110}}
  usd: 0.0010125
Claude is metered, at a regional host's price:
  to: us-east5-aiplatform.googleapis.com
  path: /v1/projects/p/locations/us-east5/publishers/anthropic/models/claude-opus-5-5:rawPredict
  body: {anthropic_version: vertex-2023-10-16, max_tokens: 200, messages: [{role: user, content: hi}]}
  reply: {usage: {input_tokens: 10, output_tokens: 100}}
  usd: 0.002244
embeddings count their own tokens:
  path: /v1/projects/p/locations/global/publishers/google/models/text-embedding-005:predict
  body: {instances: [{content: hi}, {content: ho}]}
  reply: {predictions: [&one {embeddings: {values: [0.5], statistics: {token_count: 3}}}, *one]}
  tokens: 6
pictures have no bound:
  path: /v1/projects/p/locations/global/publishers/google/models/imagen-4.0-generate-001:predict
  body: {instances: [{prompt: a heron}]}
  refused: unmeterable
