// The official MCP client. Lists the tools at a URL, calls the named ones and prints the outcome.

import process from "node:process";
import { URL } from "node:url";

import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";

const [url, ...names] = process.argv.slice(2);
const client = new Client({ name: "atn-gate-tests", version: "1" });
await client.connect(new StreamableHTTPClientTransport(new URL(url)));

const { tools } = await client.listTools();
const calls = {};
for (const name of names) {
  calls[name] = await client.callTool({ name, arguments: { text: "x" } }).then(
    (result) => result.content[0].text,
    (error) => error.message,
  );
}
await client.close();
process.stdout.write(JSON.stringify({ tools: tools.map((tool) => tool.name), calls }));
