//! Staff who have signed in through OpenID Connect, and what their groups allow.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::time::Duration;

use hookladder_shared::time::{Millis, Period};
use hookladder_shared::{ids, text};
use serde::{Deserialize, Serialize};

use crate::Invalid;
use crate::token::{Grant, Key, KeyScope};

/// The setting `oidc_roles`: the scopes of each group.
#[derive(Clone, Debug, Default)]
pub struct Roles(BTreeMap<String, Vec<KeyScope>>);

#[derive(Debug, thiserror::Error)]
#[error(
    "expected groups with some of publish, observe, read, retry and manage, such as support=observe+retry,admins=manage"
)]
pub struct InvalidRoles;

impl FromStr for Roles {
    type Err = InvalidRoles;

    /// The config file can also have a table, for a group with a comma in its name.
    fn from_str(text: &str) -> Result<Self, InvalidRoles> {
        if text.starts_with('{') {
            let table = text.parse::<toml::Value>().ok().and_then(|table| table.try_into().ok());
            return table.map(Self).ok_or(InvalidRoles);
        }
        let mut roles = Self::default();
        for role in text.split(',').filter(|role| !role.trim().is_empty()) {
            let (group, scopes) = role.rsplit_once('=').ok_or(InvalidRoles)?;
            for scope in scopes.split('+') {
                let scope = serde_json::from_value(scope.trim().into()).map_err(|_| InvalidRoles)?;
                roles.0.entry(group.trim().to_owned()).or_default().push(scope);
            }
        }
        Ok(roles)
    }
}

impl Roles {
    pub fn scopes_of(&self, groups: &[String]) -> Vec<KeyScope> {
        let is_granted = |scope: &KeyScope| {
            groups.iter().filter_map(|group| self.0.get(group)).any(|own| own.contains(scope))
        };
        KeyScope::ALL.into_iter().filter(is_granted).collect()
    }
}

/// Who the provider says that someone is.
pub struct Person {
    /// The provider's id of them, which never changes.
    pub subject: String,
    pub name: String,
    pub groups: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Session {
    /// It stores no scopes. They follow from `groups` at each request, so a change of `oidc_roles` counts at once.
    pub credential: Key,
    pub subject: String,
    /// Those of the person's groups that had a role when they signed in.
    pub groups: Vec<String>,
}

impl Session {
    /// The session and its token.
    pub fn begin(
        mut person: Person,
        roles: &Roles,
        lifetime: Duration,
        now: Millis,
    ) -> Result<(Self, String), Invalid> {
        let name = Some(text::clip(&person.name, 255).to_owned());
        let grant =
            Grant { id: ids::generate("ses"), name, scopes: Vec::new(), expires_in: Some(Period(lifetime)) };
        let (credential, token) = Key::with_prefix("hls", grant, now)?;
        person.groups.retain(|group| roles.0.contains_key(group));
        Ok((Self { credential, subject: person.subject, groups: person.groups }, token))
    }

    /// The id of the session whose token `text` claims to be.
    pub fn locate(text: &str) -> Option<&str> {
        text.strip_prefix("hls.")?.split('.').next().filter(|id| ids::is_name(id))
    }

    /// A key that may do what this person may.
    pub fn into_key(mut self, roles: &Roles) -> Key {
        self.credential.scopes = roles.scopes_of(&self.groups);
        self.credential
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scopes_add_up_over_groups_in_either_notation() {
        for text in
            ["support = observe+retry, ops=read,", r#"{ support = ["observe", "retry"], ops = ["read"] }"#]
        {
            let roles: Roles = text.parse().unwrap();
            let scopes = roles.scopes_of(&["ops", "support", "sales"].map(String::from));
            assert_eq!(scopes, [KeyScope::Observe, KeyScope::Read, KeyScope::Retry]);
            assert_eq!(roles.scopes_of(&["Support".into()]), []);
        }
        assert!(["support", "support=", "support=admin"].iter().all(|text| text.parse::<Roles>().is_err()));
    }
}
