//! Takes out of an MCP server's lists the tools that the client could not call.

use serde_json::Value;

use crate::relay::{JsonEditor, JsonFilter};
use crate::wire::rpc::reply::{hide_tools, result};

pub struct ToolFilter<'a>(Box<dyn Fn(&str) -> bool + Send + 'a>);

impl<'a> ToolFilter<'a> {
    pub fn allowing(allows: impl Fn(&str) -> bool + Send + 'a) -> JsonFilter<Self> {
        JsonFilter::new(Self(Box::new(allows)))
    }
}

impl JsonEditor for ToolFilter<'_> {
    async fn edit(&mut self, message: &mut Value) -> bool {
        hide_tools(result(message), &self.0)
    }
}
