//! Larder declares the part of CSI that it serves in a proto of its own. On the wire it must be the specification's.

use std::collections::BTreeMap;
use std::path::Path;

use larder_e2e::cluster::repository;
use prost_types::{DescriptorProto, EnumDescriptorProto};

/// Every field, enum value and method by its full name, with all that decides its encoding.
type Declarations = BTreeMap<String, String>;

fn declarations(folder: &Path) -> Declarations {
    let files = protox::compile(["csi.proto"], [folder]).expect("the proto compiles").file;
    let file = files.iter().find(|file| file.name() == "csi.proto").expect("the proto is among the compiled files");
    let mut found = Declarations::new();
    add_types(&mut found, file.package(), &file.message_type, &file.enum_type);
    for service in &file.service {
        for method in &service.method {
            let streams = (method.client_streaming(), method.server_streaming());
            let shape = format!("{} -> {} {streams:?}", method.input_type(), method.output_type());
            found.insert(format!("{}.{}/{}", file.package(), service.name(), method.name()), shape);
        }
    }
    found
}

fn add_types(found: &mut Declarations, scope: &str, messages: &[DescriptorProto], enums: &[EnumDescriptorProto]) {
    for declared in enums {
        for value in &declared.value {
            found.insert(format!("{scope}.{}.{}", declared.name(), value.name()), value.number().to_string());
        }
    }
    for message in messages {
        let scope = format!("{scope}.{}", message.name());
        found.insert(scope.clone(), "message".into());
        for field in &message.field {
            let oneof = field.oneof_index.and_then(|index| message.oneof_decl.get(usize::try_from(index).ok()?));
            let kind = (field.label(), field.r#type(), field.type_name(), oneof.map(|oneof| oneof.name()));
            found.insert(format!("{scope}.{}", field.name()), format!("{} {kind:?}", field.number()));
        }
        add_types(found, &scope, &message.nested_type, &message.enum_type);
    }
}

#[test]
#[ignore = "needs the CSI specification, which hack/test fetches"]
fn every_declaration_has_the_number_and_type_that_the_specification_gives_it() {
    let tools = std::env::var_os("LARDER_TOOLS").expect("hack/test sets LARDER_TOOLS");
    let specification = declarations(Path::new(&tools));
    let ours = declarations(&repository().join("csi-driver/proto"));
    assert!(ours.contains_key("csi.v1.Node/NodeStageVolume") && ours.contains_key("csi.v1.Volume.volume_id"));

    let differences: Vec<_> = ours
        .iter()
        .filter(|(name, shape)| specification.get(*name) != Some(shape))
        .map(|(name, shape)| format!("{name} is {shape}, but in the specification {:?}", specification.get(name)))
        .collect();
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}
