to: generativelanguage.googleapis.com
---
the dearer list counts:
  path: /v1beta/models/gemini-4-argon:generateContent
  body: {contents: [{parts: [{text: hi}]}]}
  reply: {usageMetadata: {promptTokenCount: 10, candidatesTokenCount: 100, totalTokenCount: 110}}
  usd: 0.00204
audio is charged at its own rate:
  path: /v1beta/models/gemini-2.5-flash:generateContent
  budget: {max_cost_usd: 50}
  body: {contents: [{parts: [{inlineData: {mimeType: audio/wav, data: AAAA}}]}]}
  reply:
    usageMetadata:
      promptTokenCount: 2000
      totalTokenCount: 2000
      promptTokensDetails: [{modality: TEXT, tokenCount: 1000}, {modality: AUDIO, tokenCount: 1000}]
  usd: 0.0013
an embedding without usage costs its bound:
  path: /v1beta/models/gemini-embedding-001:batchEmbedContents
  body: {requests: [{content: {parts: [{text: hi}]}}]}
  reply: {embeddings: [{values: [0.5]}]}
  tokens: 96
