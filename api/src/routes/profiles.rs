//! The wire formats that this installation knows.

use axum::Json;
use hookladder_shared::Profile;
use hookladder_shared::time::Period;
use serde::Serialize;
use utoipa::ToSchema;

use crate::auth::Caller;
use crate::state::State;

#[derive(Serialize, ToSchema)]
#[schema(as = Profile)]
pub struct ProfileView {
    name: String,
    /// Seconds.
    #[schema(value_type = f64)]
    timeout: Period,
    /// The seconds between attempts.
    #[schema(value_type = Vec<f64>)]
    retry_schedule: Vec<Period>,
    /// Whether the old secret also signs during a rotation's grace.
    rotation_grace: bool,
    /// False for one that the config file defines.
    builtin: bool,
}

#[derive(Serialize, ToSchema)]
pub struct ProfileList {
    profiles: Vec<ProfileView>,
    /// Always `null`: the list is one page.
    next_cursor: Option<String>,
}

/// List profiles
#[utoipa::path(get, path = "/profiles", tag = "Reference", responses((status = 200, body = ProfileList)))]
pub async fn list_profiles(api: State, _: Caller) -> Json<ProfileList> {
    let settings = &api.node.settings;
    let profiles = settings.profiles.iter().map(|(name, profile)| ProfileView {
        name: name.clone(),
        timeout: Period(profile.policy.timeout),
        retry_schedule: profile.policy.schedule.waits(&settings.ladder).to_vec(),
        rotation_grace: profile.signs_twice(),
        builtin: Profile::builtin(name).is_some(),
    });
    Json(ProfileList { profiles: profiles.collect(), next_cursor: None })
}
