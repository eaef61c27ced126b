//! Commands that wait for another part of the server. Their connections do the waiting, which takes no
//! thread.

use std::pin::Pin;

/// The work of the request that a connection runs next. An error is its reply.
pub enum Task {
    UnderWay(Pin<Box<dyn Future<Output = Result<(), String>> + Send + Sync>>),
    Ended(Result<(), String>),
}

impl Task {
    pub async fn wait(&mut self) {
        if let Task::UnderWay(work) = self {
            *self = Task::Ended(work.await);
        }
    }
}
