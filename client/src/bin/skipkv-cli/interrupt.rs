//! Ctrl-C at the prompt. It ends a subscription or a command that blocks, and during any other
//! command still ends the program.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use signal_hook::consts::SIGINT;

use crate::failure::Failure;

#[derive(Default)]
pub struct Interrupt {
    /// The flag is set up on first use. A signal's handler cannot be removed, so this switches what
    /// the handler does.
    ends_program: Option<Arc<AtomicBool>>,
}

impl Interrupt {
    /// The outcome of `work`, or `None` if Ctrl-C comes first.
    pub async fn allow<T>(&mut self, work: impl Future<Output = T>) -> Result<Option<T>, Failure> {
        let no_signal = |error| Failure::Unusable(format!("cannot wait for Ctrl-C: {error}"));
        let ends_program = self.switch().map_err(no_signal)?;
        ends_program.store(false, SeqCst);
        let ended = tokio::select! {
            biased;
            signal = tokio::signal::ctrl_c() => signal.map(|()| None).map_err(no_signal),
            outcome = work => Ok(Some(outcome)),
        };
        ends_program.store(true, SeqCst);
        ended
    }

    fn switch(&mut self) -> io::Result<&AtomicBool> {
        let switch = match self.ends_program.take() {
            Some(switch) => switch,
            None => {
                let switch = Arc::new(AtomicBool::new(true));
                signal_hook::flag::register_conditional_default(SIGINT, switch.clone())?;
                switch
            }
        };
        Ok(self.ends_program.insert(switch))
    }
}
