to: acme.openai.azure.com
path: /openai/deployments/gpt-4o-mini/chat/completions?api-version=2024-10-21
body: {messages: [{role: user, content: hi}], max_completion_tokens: 1000}
rule: {prices: {gpt-4o-mini: {input: 1, output: 2}}}
---
the model behind a deployment counts if it is dearer:
  reply: {model: gpt-5.5-2026-04-24, usage: {prompt_tokens: 10, completion_tokens: 100}}
  usd: 0.003355
a content filter's refusal costs the input:
  reply: {error: {code: content_filter}}
  reply_status: 400
  tokens: 96
another bad request costs nothing:
  reply: {error: {code: invalid_value}}
  reply_status: 400
  tokens: 0
a timeout costs the reservation:
  reply_status: 408
  tokens: 1096
so does the gateway's:
  reply_status: 504
  tokens: 1096
