to: api.groq.com
path: /openai/v1/chat/completions
reply: {usage: {prompt_tokens: 10, completion_tokens: 100}}
---
on_demand is the standard tier:
  rule: {prices: {openai/gpt-oss-120b: {input: 1, output: 2}}}
  body: {model: openai/gpt-oss-120b, messages: [{role: user, content: hi}], service_tier: on_demand}
  usd: 0.00021
