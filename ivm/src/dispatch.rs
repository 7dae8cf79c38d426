//! Finds the operators that a change concerns, through an index on label or type, property and constant.
//! A write pays nothing for a view that it cannot touch. The index goes by text, since a name may have no token yet.

use foldhash::HashMap;
use retegraph_query::plan::expr::Attribute;
use retegraph_query::plan::gra::Hop;
use retegraph_storage::{ChangeSet, ElementChange, Entity, Graph, Name, NodeId, RelationshipId, Result, Text, Value};

/// The changes that an operator wants to hear of.
#[derive(Clone, Debug)]
pub struct Watch {
    pub entity: Entity,
    /// The label or type that the element must have, before or after.
    pub label: Option<Name>,
    pub trigger: Trigger,
}

#[derive(Clone, Debug)]
pub enum Trigger {
    /// The element was created or deleted.
    Existence,
    Labels,
    Property(Name),
    AnyProperty,
    /// Any change, as long as the element, or an end of it, has this value before or after.
    Constant(Place, Name, Value),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Place {
    Itself,
    Start,
    End,
}

impl Watch {
    /// One for each type that the hop takes.
    pub fn of_hop(hop: &Hop, trigger: Trigger) -> impl Iterator<Item = Self> {
        let labels = hop.types.iter().cloned().map(Some).chain(hop.types.is_empty().then_some(None));
        labels.map(move |label| Self { entity: Entity::Relationship, label, trigger: trigger.clone() })
    }
}

impl Trigger {
    /// What changes an attribute of an element that stays.
    pub fn of(attribute: &Attribute) -> Self {
        match attribute {
            Attribute::Property(key) => Self::Property(key.clone()),
            Attribute::Properties => Self::AnyProperty,
            _ => Self::Labels,
        }
    }
}

/// Operators, by their slot in the network. One that watches the same thing twice stands twice.
type Listeners = Vec<usize>;

/// The listeners to the elements of one label or type, or to all.
#[derive(Default)]
struct Bucket {
    on_existence: Listeners,
    on_labels: Listeners,
    on_any_property: Listeners,
    by_key: HashMap<Text, Listeners>,
    by_constant: Vec<Constants>,
    watches: usize,
}

struct Constants {
    place: Place,
    key: Name,
    by_value: HashMap<Value, Listeners>,
}

/// Its arrays are by entity.
#[derive(Default)]
pub struct Dispatcher {
    unlabelled: [Bucket; 2],
    by_label: [HashMap<Text, Bucket>; 2],
}

/// Told of an element, and of operators that watch its change.
pub type Notify<'a> = &'a mut dyn FnMut(&[usize], Entity, u32) -> Result<()>;

impl Dispatcher {
    fn bucket(&mut self, watch: &Watch) -> &mut Bucket {
        match &watch.label {
            Some(label) => self.by_label[watch.entity as usize].entry(label.text().clone()).or_default(),
            None => &mut self.unlabelled[watch.entity as usize],
        }
    }

    pub fn subscribe(&mut self, slot: usize, watch: &Watch) {
        let bucket = self.bucket(watch);
        bucket.watches += 1;
        bucket.listeners(&watch.trigger).push(slot);
    }

    pub fn unsubscribe(&mut self, slot: usize, watch: &Watch) {
        let bucket = self.bucket(watch);
        bucket.watches -= 1;
        let listeners = bucket.listeners(&watch.trigger);
        listeners.retain(|listener| *listener != slot);
        if listeners.is_empty() {
            bucket.forget(&watch.trigger);
        }
        if let Some(label) = watch.label.as_ref().filter(|_| bucket.watches == 0) {
            self.by_label[watch.entity as usize].remove(label.text());
        }
    }

    /// Calls `notify` for each changed element, in ascending order. An operator may hear of one more than once.
    pub fn dispatch(&self, changes: &ChangeSet, notify: Notify) -> Result<()> {
        for entity in [Entity::Node, Entity::Relationship] {
            if self.unlabelled[entity as usize].watches > 0 || !self.by_label[entity as usize].is_empty() {
                changes.elements(entity).try_for_each(|change| self.dispatch_element(changes, &change, notify))?;
            }
        }
        Ok(())
    }

    fn dispatch_element(&self, changes: &ChangeSet, change: &ElementChange, notify: Notify) -> Result<()> {
        let entity = change.entity as usize;
        let [old_labels, new_labels] = change.labels.each_ref().map(|labels| labels.as_deref().unwrap_or_default());
        let added_labels = new_labels.iter().filter(|label| old_labels.binary_search(label).is_err());
        self.unlabelled[entity].dispatch(changes, change, notify)?;
        for label in old_labels.iter().chain(added_labels) {
            if let Some(bucket) = changes.name(*label).and_then(|label| self.by_label[entity].get(label)) {
                bucket.dispatch(changes, change, notify)?;
            }
        }
        Ok(())
    }
}

impl Bucket {
    fn listeners(&mut self, trigger: &Trigger) -> &mut Listeners {
        match trigger {
            Trigger::Existence => &mut self.on_existence,
            Trigger::Labels => &mut self.on_labels,
            Trigger::AnyProperty => &mut self.on_any_property,
            Trigger::Property(key) => self.by_key.entry(key.text().clone()).or_default(),
            Trigger::Constant(place, key, value) => self.constants(*place, key).entry(value.canonical()).or_default(),
        }
    }

    fn constants(&mut self, place: Place, key: &Name) -> &mut HashMap<Value, Listeners> {
        let known = self.by_constant.iter().position(|constants| constants.place == place && constants.key == *key);
        let at = known.unwrap_or_else(|| {
            self.by_constant.push(Constants { place, key: key.clone(), by_value: HashMap::default() });
            self.by_constant.len() - 1
        });
        &mut self.by_constant[at].by_value
    }

    /// For a trigger that has no listeners left.
    fn forget(&mut self, trigger: &Trigger) {
        match trigger {
            Trigger::Property(key) => drop(self.by_key.remove(key.text())),
            Trigger::Constant(place, key, value) => {
                self.constants(*place, key).remove(&value.canonical());
                self.by_constant.retain(|constants| !constants.by_value.is_empty());
            }
            Trigger::Existence | Trigger::Labels | Trigger::AnyProperty => {}
        }
    }

    fn dispatch(&self, changes: &ChangeSet, change: &ElementChange, notify: Notify) -> Result<()> {
        let ElementChange { entity, id, is_replaced, .. } = *change;
        let mut notify =
            |listeners: &Listeners| if listeners.is_empty() { Ok(()) } else { notify(listeners, entity, id) };
        if !change.stays() {
            notify(&self.on_existence)?;
        }
        if is_replaced || matches!(&change.labels, [Some(old), Some(new)] if old != new) {
            notify(&self.on_labels)?;
        }
        if is_replaced || !change.keys.is_empty() {
            notify(&self.on_any_property)?;
        }
        if !self.by_key.is_empty() {
            change.keys.iter().filter_map(|key| self.by_key.get(changes.name(*key)?)).try_for_each(&mut notify)?;
        }
        for constants in &self.by_constant {
            let listeners = |graph| constants.by_value.get(&constants.value_of(graph, entity, id)?.canonical());
            [changes.old, changes.new].into_iter().filter_map(listeners).try_for_each(&mut notify)?;
        }
        Ok(())
    }
}

impl Constants {
    fn value_of(&self, graph: &Graph, entity: Entity, id: u32) -> Option<Value> {
        let key = self.key.find(graph.names())?;
        let of_end = |node: NodeId| graph.stored_value(Entity::Node, node.0, key);
        match self.place {
            Place::Itself => graph.stored_value(entity, id, key),
            Place::Start => of_end(graph.header(RelationshipId(id))?.start),
            Place::End => of_end(graph.header(RelationshipId(id))?.end),
        }
    }
}
