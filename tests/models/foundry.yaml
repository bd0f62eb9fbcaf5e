to: acme.cognitiveservices.azure.com
via: allow
reply: {usage: {prompt_tokens: 10, completion_tokens: 100}}
---
a reasoning model gets the cap under the name that it takes:
  path: /openai/deployments/gpt-5.5/chat/completions
  budget: {max_tokens: 1096}
  body: {messages: [{role: user, content: hi}]}
  sent: {max_completion_tokens: 1000, max_tokens: null}
  tokens: 110
Claude is metered there too:
  to: acme.services.ai.azure.com
  path: /anthropic/v1/messages
  body: {model: claude-opus-5-5, max_tokens: 200, messages: [{role: user, content: hi}]}
  reply: {usage: {input_tokens: 10, output_tokens: 100}}
  usd: 0.00204
the host's other services pass as before:
  path: /language/:analyze-text
  body: {kind: SentimentAnalysis}
  tokens: 0
