pub fn with_console(_app: &super::Shared, api: axum::Router) -> axum::Router {
    api
}
