//! The short names by which a pod reaches Kubernetes Services.

use std::net::IpAddr;

/// Where a pod stands in its cluster's DNS.
#[derive(Clone, Debug, PartialEq)]
pub struct ServiceNames {
    pub namespace: String,
    pub domain: String,
    /// The address that the API server's clients are given in place of its name.
    pub api_server: Option<IpAddr>,
}

impl ServiceNames {
    /// The kubelet's search list has `NAMESPACE.svc.DOMAIN`, and then `svc.DOMAIN`.
    pub fn of_search_list(search: &[String]) -> Option<Self> {
        search.windows(2).find_map(|pair| {
            let domain = pair[1].strip_prefix(".svc.")?;
            let namespace = pair[0].strip_suffix(&pair[1])?.strip_prefix('.')?;
            Some(Self { namespace: namespace.into(), domain: domain.into(), api_server: None })
        })
    }

    pub fn is_full(&self, name: &str) -> bool {
        name.strip_suffix(&self.domain).is_some_and(|rest| rest.ends_with('.'))
    }

    pub fn api_server_name(&self) -> String {
        format!("kubernetes.default.svc.{}", self.domain)
    }

    /// Those of its [`Self::full_names`] that a name is likely to mean. Without this, whoever can make
    /// a Service `org` could have `pypi.org` lead there.
    pub fn likely_names(&self, name: &str) -> Vec<String> {
        let first = name.split('.').next().unwrap_or_default();
        let is_numbered =
            first.rsplit_once('-').is_some_and(|(_, number)| number.parse::<u32>().is_ok());
        let mut names = self.full_names(name);
        match name.matches('.').count() {
            // The pods of a StatefulSet are numbered.
            _ if is_numbered || name.ends_with(".svc") || name.ends_with(".pod") => {}
            1 if !names.is_empty() => drop(names.remove(0)),
            2 => names.clear(),
            _ => {}
        }
        names
    }

    /// What a name may be short for, in the order in which a resolver would try them. A name that
    /// starts with a dot stands for those that end in it.
    pub fn full_names(&self, name: &str) -> Vec<String> {
        let Self { namespace, domain, .. } = self;
        let (here, anywhere) =
            (format!("{name}.{namespace}.svc.{domain}"), format!("{name}.svc.{domain}"));
        // A headless Service's pods have one label more.
        match name.matches('.').count() {
            _ if name == "localhost" || self.is_full(name) => Vec::new(),
            _ if name.ends_with(".svc") || name.ends_with(".pod") => {
                vec![format!("{name}.{domain}")]
            }
            0 => vec![here],
            1 => vec![here, anywhere],
            2 => vec![anywhere],
            _ => Vec::new(),
        }
    }
}

/// The suffixes that a resolver tries on a name, each with its leading dot.
pub fn search_list(resolv_conf: &str) -> Vec<String> {
    let lists = resolv_conf
        .lines()
        .filter_map(|line| line.strip_prefix("search").or(line.strip_prefix("domain")));
    lists
        .flat_map(str::split_whitespace)
        .map(|domain| format!(".{}", domain.trim_matches('.').to_lowercase()))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_name_stands_for_what_the_search_list_would_find() {
        let search = search_list("search lab.svc.k8s.test svc.k8s.test k8s.test corp.example\n");
        let services = ServiceNames::of_search_list(&search).unwrap();
        for (name, full) in [
            ("db", "db.lab.svc.k8s.test"),
            ("db.data", "db.data.lab.svc.k8s.test db.data.svc.k8s.test"),
            ("db.data.svc", "db.data.svc.k8s.test"),
            ("db-0.db.data", "db-0.db.data.svc.k8s.test"),
            (".data.svc", ".data.svc.k8s.test"),
            ("db.data.svc.k8s.test", ""),
            ("a.b.example.com", ""),
            ("localhost", ""),
        ] {
            assert_eq!(services.full_names(name).join(" "), full, "{name}");
        }
        for (name, likely) in [
            ("pypi.org", 1),
            ("db-0.db", 2),
            ("api.openai.com", 0),
            ("db-0.db.data", 1),
            ("a.b.svc", 1),
        ] {
            assert_eq!(services.likely_names(name).len(), likely, "{name}");
        }
        assert_eq!(ServiceNames::of_search_list(&search_list("search a.example example")), None);
    }
}
