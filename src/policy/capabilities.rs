//! The policy's `capabilities` and `refusals`, which become the agent's manifest.

use std::path::PathBuf;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use super::routes::{DATA_READ, PAYMENT_INIT, TASK_EXECUTE};
use super::{Peers, ReadFile, Routes, TrustFile, each, issuer_did};
use crate::atn::{
    Bounds, Builtin, Capability, Conditions, Count, DeclaredRefusal, Effect, ExternalCalls,
    Manifest, Need, Persistence, Preconditions, Resource, Schema, SchemaRef, Schemas,
    SubInvocations, algebra,
};
use crate::jose::Digest;
use crate::wire::Protocol;

const DEFAULT_DURATION: Count = Count(3600);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CapabilityFile {
    id: String,
    schema: Option<SchemaFile>,
    /// Refusal categories that it falls under, besides its schema's.
    #[serde(default)]
    categories: Vec<String>,
    actions: Vec<String>,
    resources: Vec<Resource>,
    #[serde(default)]
    conditions: Conditions,
    effects: Option<Effect>,
    external_calls: Option<ExternalCalls>,
    sub_invocations: Option<SubInvocations>,
    persistence: Option<Persistence>,
    #[serde(default)]
    resource_bounds: Bounds,
    #[serde(default)]
    preconditions: Preconditions,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct SchemaFile {
    url: String,
    digest: Option<Digest>,
    /// A local copy. Without one, the document is fetched from `url` when it is first needed.
    file: Option<PathBuf>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RefusalFile {
    id: Option<String>,
    category: Option<String>,
    scope: Option<String>,
}

pub struct Declared {
    /// What the agent offers to peers.
    pub served: Vec<Capability>,
    /// Those, and the capabilities that it only asks peers for.
    pub manifest: Manifest,
    /// The built-in schemas and those read from files.
    pub schemas: Schemas,
}

impl Declared {
    pub(super) fn compile(
        capabilities: Vec<CapabilityFile>,
        refusals: Vec<RefusalFile>,
        peers: &Peers,
        read: ReadFile,
    ) -> Result<Self, String> {
        let builtins = Builtin::all().iter();
        let mut schemas = builtins.map(|b| (b.reference.digest, b.schema.clone())).collect();
        let categories: Vec<_> = capabilities.iter().map(|file| file.categories.clone()).collect();
        let served = each("capabilities", capabilities, |file| compile(file, &mut schemas, read))?;

        let mut all: Vec<Capability> = Vec::new();
        for capability in &served {
            if all.iter().any(|earlier| earlier.id == capability.id) {
                return Err(format!("capabilities: {} is declared twice", capability.id));
            }
            all.push(capability.clone());
        }
        for id in peers.all().iter().flat_map(|peer| &peer.request) {
            if !all.iter().any(|capability| capability.id == *id) {
                all.push(Builtin::named(id).map(widest).ok_or_else(|| {
                    format!("peers: {id:?} is not built in; declare it under capabilities")
                })?);
            }
        }
        let mut manifest = Manifest {
            capabilities: all.iter().map(|capability| json!(capability)).collect(),
            refusals: each("refusals", refusals, will_not)?,
        };
        for (raw, names) in manifest.capabilities.iter_mut().zip(categories) {
            if !names.is_empty() {
                raw["categories"] = names.into();
            }
        }
        Ok(Self { served, manifest, schemas })
    }

    pub fn serves(&self, id: &str) -> Option<&Capability> {
        self.served.iter().find(|capability| capability.id == id)
    }

    pub(super) fn served_ids(&self) -> Vec<&str> {
        self.served.iter().map(|capability| capability.id.as_str()).collect()
    }

    /// Refuses a route to an undeclared capability, and warns of one that no request could pass.
    pub(super) fn check_routes(
        &self,
        routes: &Routes,
        has_public: bool,
    ) -> Result<Vec<String>, String> {
        let warnings = each("routes", routes.all(), |route| {
            let obstacle = match (&route.capability, route.api) {
                (Some(id), _) => route.obstacle(self.serves(id).ok_or_else(|| {
                    format!("the capability {id:?} is not declared under capabilities")
                })?),
                (_, Some(api)) if api.is_commerce() => (!has_public
                    && self.serves(PAYMENT_INIT).is_none())
                .then(|| format!("a commitment needs {PAYMENT_INIT}, which is not declared")),
                _ if self.serves(TASK_EXECUTE).is_some() => None,
                (_, Some(Protocol::Mcp)) if self.serves(DATA_READ).is_some() => None,
                _ => {
                    return Err(format!(
                        "its api needs {TASK_EXECUTE}, which is not declared under capabilities"
                    ));
                }
            };
            Ok(obstacle.map(|why| {
                format!("no request can pass the route {:?}: {why}", route.pattern.to_string())
            }))
        })?;
        Ok(warnings.into_iter().flatten().chain(routes.shadowed()).collect())
    }

    pub(super) fn check_approvers(&self, has_approvers: bool) -> Result<(), String> {
        let check = |capability: &Capability| match &capability.preconditions.approval_token_issuer
        {
            Some(issuer) => issuer_did(issuer).map(drop),
            None if capability.preconditions.human_approval == Some(Need::Required)
                && !has_approvers =>
            {
                Err("human_approval needs approvers, or an approval_token_issuer".into())
            }
            None => Ok(()),
        };
        each("capabilities", &self.served, check).map(drop)
    }

    pub(super) fn warnings(&self, trust: &[TrustFile]) -> Vec<String> {
        let mut warnings = Vec::new();
        let (manifest, schemas) = (&self.manifest, &self.schemas);
        let dropped = algebra::intersect(manifest, manifest, schemas).into_iter();
        for dropped in dropped.filter_map(Result::err) {
            warnings.push(format!("{} matches one of the policy's own refusals", dropped.id));
        }
        let is_known = |name: &str| {
            let has = |id: &&str| manifest.categories(id).contains(&name);
            Builtin::named(name).is_some()
                || manifest.ids().iter().any(|id| *id == name || has(id))
                || schemas
                    .values()
                    .any(|schema| schema.categories.iter().any(|category| category == name))
        };
        let refused = manifest.refusals.iter().filter_map(|refusal| refusal.category.as_deref());
        warnings.extend(refused.filter(|name| !is_known(name)).map(|name| {
            format!(
                "no capability has the refused category {name:?}, so the refusal stops only a peer's \
                 that claims it; give a capability `categories`"
            )
        }));
        for entry in trust {
            for id in (entry.grant.iter()).filter(|id| *id != "*" && self.serves(id).is_none()) {
                warnings.push(format!("{} is granted {id:?}, which is not declared", entry.origin));
            }
        }
        warnings
    }
}

fn compile(
    mut file: CapabilityFile,
    schemas: &mut Schemas,
    read: ReadFile,
) -> Result<Capability, String> {
    let builtin = Builtin::named(&file.id);
    if builtin.is_none() && !file.id.starts_with("x-") {
        let ids: Vec<_> = Builtin::all().iter().map(|builtin| builtin.id).collect();
        return Err(format!(
            "{:?} neither starts with x- nor is one of {}",
            file.id,
            ids.join(", ")
        ));
    }
    let schema = match (file.schema, builtin) {
        (Some(schema), _) => load_schema(schema, schemas, read)?,
        (None, Some(builtin)) => builtin.reference.clone(),
        (None, None) => return Err(format!("{} needs a schema: {{url, digest, file}}", file.id)),
    };
    let known = schemas.get(&schema.digest).map(|schema| &schema.actions);
    if let Some(known) = known.filter(|known| !known.is_empty())
        && let Some(action) = file.actions.iter().find(|action| !known.contains(action))
    {
        return Err(format!("the action {action:?} is not one of {}", known.join(", ")));
    }
    let inner_star = |pattern: &&Resource| pattern.prefix().unwrap_or(&pattern.0).contains('*');
    if let Some(pattern) = file.resources.iter().find(inner_star) {
        return Err(format!("the resource {:?} may have a * only at its end", pattern.0));
    }
    file.resource_bounds.max_duration_seconds.get_or_insert(DEFAULT_DURATION);

    let capability = Capability::read(&json!(Capability {
        id: file.id,
        schema,
        actions: file.actions,
        resources: file.resources,
        conditions: file.conditions.into(),
        effects: file.effects.unwrap_or(Effect::ReadOnly),
        external_calls: file.external_calls.unwrap_or(ExternalCalls::Forbidden),
        sub_invocations: file.sub_invocations.unwrap_or(SubInvocations::Forbidden),
        persistence: file.persistence.unwrap_or(Persistence::None),
        resource_bounds: file.resource_bounds.into(),
        preconditions: file.preconditions.into(),
    }))?;
    if capability.max_seconds() == Some(0) || algebra::meet(&capability, &capability).is_err() {
        return Err("it allows nothing: a list is empty or its duration is zero".into());
    }
    Ok(capability)
}

fn load_schema(
    file: SchemaFile,
    schemas: &mut Schemas,
    read: ReadFile,
) -> Result<SchemaRef, String> {
    let SchemaFile { url, digest, file } = file;
    let Some(path) = file else {
        let digest = digest.ok_or("schema needs a digest or a file")?;
        if !schemas.contains_key(&digest) && url.parse::<crate::atn::url::Url>().is_err() {
            return Err(format!("the schema {url:?} cannot be fetched; name a copy with `file`"));
        }
        return Ok(SchemaRef { url, digest });
    };
    let blame = |why: String| format!("{}: {why}", path.display());
    let document = read(&path).map_err(|error| blame(error.to_string()))?;
    let digest = digest.unwrap_or_else(|| Digest::of(&document));
    schemas.insert(digest, Arc::new(Schema::read(&document, digest).map_err(blame)?));
    Ok(SchemaRef { url, digest })
}

/// A capability that is only asked for is as wide as its schema, so that the callee's limits rule.
fn widest(builtin: &Builtin) -> Capability {
    Capability {
        id: builtin.id.to_owned(),
        schema: builtin.reference.clone(),
        actions: builtin.schema.actions.clone(),
        resources: vec![Resource("*".into())],
        conditions: Default::default(),
        effects: Effect::Mutating,
        external_calls: ExternalCalls::Free,
        sub_invocations: SubInvocations::SameScope,
        persistence: Persistence::Durable,
        resource_bounds: Default::default(),
        preconditions: Default::default(),
    }
}

fn will_not(file: RefusalFile) -> Result<DeclaredRefusal, String> {
    if file.id.is_none() && file.category.is_none() {
        return Err("it needs an id or a category".into());
    }
    Ok(DeclaredRefusal { id: file.id, category: file.category, scope: file.scope.map(Into::into) })
}
