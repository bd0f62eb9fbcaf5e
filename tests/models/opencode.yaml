to: opencode.ai
path: /zen/v1/chat/completions
reply: {usage: {prompt_tokens: 10, completion_tokens: 100}}
---
a chat call is metered:
  body: {model: gpt-5, messages: [{role: user, content: hi}], max_tokens: 500}
  sent: unchanged
  tokens: 110
a call in Anthropic's format is metered:
  path: /zen/v1/messages
  body: {model: claude-sonnet-4-5, messages: [{role: user, content: hi}], max_tokens: 500}
  reply: {usage: {input_tokens: 10, output_tokens: 100}}
  sent: unchanged
  tokens: 110
