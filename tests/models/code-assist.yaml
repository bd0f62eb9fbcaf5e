to: cloudcode-pa.googleapis.com
via: allow
---
a Google login is counted at list price, and its cap goes inside its wrapper:
  path: /v1internal:streamGenerateContent?alt=sse
  budget: {max_tokens: 1096}
  body: {model: gemini-2.5-pro, request: {contents: [{parts: [{text: hi}]}]}}
  events: [{response: {candidates: [{finishReason: STOP}], usageMetadata: {promptTokenCount: 10, candidatesTokenCount: 100, totalTokenCount: 110}}}]
  sent: {request: {contents: [{parts: [{text: hi}]}], generationConfig: {maxOutputTokens: 1000}}}
  usd: 0.0010125
  notices: [list_price]
its other calls pass as before:
  path: /v1internal:loadCodeAssist
  body: {metadata: {}}
  tokens: 0
