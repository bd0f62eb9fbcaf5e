to: bedrock-runtime.us-east-1.amazonaws.com
---
invoke is metered as Messages for Claude, under an inference profile too:
  path: /model/arn%3Aaws%3Abedrock%3Aus-east-1%3A1%3Ainference-profile%2Fus.anthropic.claude-sonnet-4-6/invoke
  body: {anthropic_version: bedrock-2023-05-31, max_tokens: 200, messages: [{role: user, content: hi}]}
  reply: {usage: {input_tokens: 10, output_tokens: 100}}
  usd: 0.001683
another model's invoke reserves its whole limit, and is counted by Bedrock's headers:
  path: /model/meta.m/invoke
  rule: {prices: {meta.m: {input: 0, output: 100, max_output_tokens: 2000}}}
  body: {prompt: hi, max_gen_len: 5}
  reply_headers: {x-amzn-bedrock-input-token-count: "7", x-amzn-bedrock-output-token-count: "5"}
  sent: unchanged
  reserves: [0.2, 0.2]
  tokens: 12
a guardrail is said not to be priced:
  path: /model/us.anthropic.claude-sonnet-4-6/converse
  body: {messages: [], guardrailConfig: {guardrailIdentifier: g}}
  reply: {usage: {inputTokens: 10, outputTokens: 100}}
  tokens: 110
  notices: [unpriced_endpoint]
