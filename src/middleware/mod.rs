//! Tower layers that cache the responses of a service.
